"""The plans that do many things at once: links with several modes, and streams of pairs."""
