"""Mixed-integer followers that read only integers: one branch-and-cut tree."""
