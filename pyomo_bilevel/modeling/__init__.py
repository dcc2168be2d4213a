"""The blocks that users declare, and the translation between Pyomo and problems or programs."""
