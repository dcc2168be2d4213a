"""The six named methods. They know nothing of Pyomo models or of printing."""
