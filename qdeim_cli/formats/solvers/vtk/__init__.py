"""VTK's formats: XML and collections of it, legacy files, and VTKHDF."""
