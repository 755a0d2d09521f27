"""The caller's rows and arguments, in the forms that objectives work on."""
