"""From the triangles in a mesh file to the signed distance of the solid that they bound.

The steps are `parsing`, `stitching`, `shells`, `solid` and `distance`. After parsing, lengths are
in units of a cell's shortest side and are measured from the part's lowest corner. So no step
depends on the file's units, or on where the part lies.
"""
