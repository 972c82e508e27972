"""The quantisation filter of Demirbaş, as in Aslan (2004, chapter 4)."""
