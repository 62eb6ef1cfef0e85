"""The files that simulation codes write: fields on a mesh, step by step."""
