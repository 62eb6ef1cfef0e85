"""Named fields on a layout, and the places that they go to."""
