"""Bytes to arrays and back: a module or folder per format. `catalogue.FORMATS` lists them."""
