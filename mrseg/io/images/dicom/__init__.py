"""DICOM series. pydicom reads the headers that sort files into series; dcm2niix converts one."""
