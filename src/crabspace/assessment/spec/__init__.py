"""The settings that specify a model: the ``[model]`` table of a study."""
