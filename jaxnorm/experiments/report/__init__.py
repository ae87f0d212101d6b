"""report.html: one self-contained page of tables and figures."""
