"""bilevel_global: a valid lower bound and a verified incumbent, until they meet."""
