"""A file for each method, in folders by family. A method proposes points, and never judges them."""
