"""Results as text: JSON Lines, CSV, tables and an HTML report. Users' text stays text in each."""
