"""From the text of a table to columns, and from columns to a dataset."""
