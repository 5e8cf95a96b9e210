# Compiled only to spare the interpreter's time, during which other threads must wait.
