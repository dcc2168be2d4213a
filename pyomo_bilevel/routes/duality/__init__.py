"""Linear followers through their duals: one mixed-integer program, and a search near its best."""
