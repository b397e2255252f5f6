"""Plain functions on users' values: checking, converting and masking them."""
