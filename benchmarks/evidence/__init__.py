"""The accuracy of the evidence, against known answers and against R's bridgesampling."""
