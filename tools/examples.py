"""A short docstring's example has no heading, and the reference needs one to set it as code."""

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring and "Examples\n---" not in obj.docstring.value:
            obj.docstring.value = obj.docstring.value.replace(
                "\n>>>", "\nExamples\n--------\n>>>", 1
            )
