"""Stan text and its tree: parser, printer, spans."""
