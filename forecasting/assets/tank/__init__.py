"""Hot-water tanks: their physics, and the draw that their readings imply."""
