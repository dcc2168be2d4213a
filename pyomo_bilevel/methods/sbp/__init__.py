"""bilevel_sbp: the level-set scheme of Dempe, Dutta, Pandit and Rao."""
