"""Any model that SCIP can hold: a relaxation, tightened by cuts on the value function."""
