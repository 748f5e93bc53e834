# The test brings an executable of its own.
