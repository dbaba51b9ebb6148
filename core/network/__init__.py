"""What is there and what is asked: links, routes, path requests and options."""
