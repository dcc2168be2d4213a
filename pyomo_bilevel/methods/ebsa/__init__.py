"""bilevel_ebsa: the enhanced barrier-smoothing algorithm of Xu, Dai, Liu and Wang."""
