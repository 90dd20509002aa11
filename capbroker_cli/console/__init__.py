"""The read-only console: a page of plain files in `static/`, and the JSON that it polls."""
