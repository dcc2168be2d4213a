"""The MPS + AUX files of mixed-integer linear bilevel problems."""
