"""Good points for a problem with linear followers, each exact by construction."""
