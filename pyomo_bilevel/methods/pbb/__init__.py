"""bilevel_pbb: the exact-penalty branch and bound of Quy and Muu."""
