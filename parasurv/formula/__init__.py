"""Turn a formula's text and a frame into the rows of `data`."""
