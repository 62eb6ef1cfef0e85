"""Methods that choose rows of a basis. `methods.METHODS` lists them."""
