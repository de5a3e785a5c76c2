"""The ASDF extension. asdf imports it in every program, so converters import lazily."""
