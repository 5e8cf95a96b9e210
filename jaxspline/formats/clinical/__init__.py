"""SCP-ECG, HL7 aECG, GE MUSE, GE CardioSoft, Philips and ISHNE files."""
