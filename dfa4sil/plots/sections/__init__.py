"""The report's sections, each a function from a `Request` to a `Section`. `page` orders them."""
