"""Reading the text files that users bring, such as payoff tables and edge lists."""
