"""Problems and programs as frozen data over CasADi expressions, and what can be said of them."""
