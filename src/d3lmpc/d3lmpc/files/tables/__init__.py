"""Tables of named columns, from each kind of file that holds one."""
