"""The verbs and their results: tables in, tables out."""
