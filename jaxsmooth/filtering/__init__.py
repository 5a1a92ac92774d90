"""`js.filter`: independent filters, sized for the precision of the likelihood and of each row."""
