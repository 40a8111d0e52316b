# The generator sends no text bodies. The server reads a file whatever its Content-Type.
content_type_overrides:
  text/csv: application/octet-stream
post_hooks: []
