"""What a fit returns: results, tables, plots and storage."""
