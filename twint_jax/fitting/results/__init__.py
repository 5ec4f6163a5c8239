"""What a fit returns: the result classes, their intervals, summaries and storage."""
