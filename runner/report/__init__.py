"""The tables, figures and page that show the store."""
