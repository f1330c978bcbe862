"""The rules that M-LCB is compared with."""
