"""Cells as people lay them out, in a workbook or in text: with titles, units and totals around the table."""
