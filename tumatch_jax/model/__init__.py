"""What a user states: matchings, markets, shocks and bases."""
