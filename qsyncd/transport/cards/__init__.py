"""The network card's timestamps. None of this is imported unless a source asks for them."""
