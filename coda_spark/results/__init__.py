"""What a fit returns, prints, saves and loads. Start at model.py."""
