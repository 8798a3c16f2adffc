"""What people give in place of a scan, and the words that each refusal must have."""

import io
import os
import tarfile
import zipfile

import h5py
import nibabel as nib
import numpy as np
from image_writers import (
    AFFINE,
    minc1,
    minc2,
    nifti,
    nifti_bytes,
    packed,
    saved,
    small_scan,
    written,
)

SCAN = small_scan()
CLEAN = nifti_bytes(SCAN)
DICOM = bytes(128) + b"DICM\x02\x00\x00\x00UL\x04\x00" + bytes(900)
WEB_PAGE = b"\n<!DOCTYPE html>\n<html><body>Please sign in</body></html>"


def holding(content, name="bad.nii.gz"):
    return lambda folder: written(content, folder / name)


def voxels(data, **fields):
    return lambda folder: written(packed(nifti_bytes(data, **fields)), folder / "bad.nii.gz")


def cut_short(write):
    def cut(folder):
        path = write(folder)
        return written(path.read_bytes()[: path.stat().st_size * 2 // 3], path)

    return cut


def flipped(content, at):
    content = bytearray(content)
    content[at] ^= 0x10
    return bytes(content)


def half_a_pair(keep, lose, kind=nib.Nifti1Pair):
    def write(folder):
        saved(kind(SCAN, AFFINE), folder / "bad.hdr")
        (folder / f"bad.{lose}").unlink()
        return folder / f"bad.{keep}"

    return write


def pair(folder):
    return saved(nifti(SCAN, kind=nib.Nifti1Pair), folder / "bad.img")


def folder_of(name, content):
    def write(folder):
        (folder / "bad" / "series 3").mkdir(parents=True)
        written(content, folder / "bad" / "series 3" / name)
        return folder / "bad"

    return write


def link_to(target):
    def write(folder):
        (folder / "bad.nii.gz").symlink_to(target)
        return folder / "bad.nii.gz"

    return write


def pipe(folder):
    os.mkfifo(folder / "bad.nii")
    return folder / "bad.nii"


def misspelt(folder):
    written(packed(CLEAN), folder / "Bad.nii.gz")
    return folder / "bad.nii"


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("scan.nii", CLEAN)
    return buffer.getvalue()


def tarred():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("scan.nii"))
    return buffer.getvalue()


def cifti(folder):
    axes = (
        nib.cifti2.ScalarAxis(["a"]),
        nib.cifti2.BrainModelAxis.from_mask(np.ones(9), "cortex_left"),
    )
    return saved(nib.Cifti2Image(np.ones((1, 9), np.float32), axes), folder / "bad.dscalar.nii")


def gifti(folder):
    image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.ones(9, np.float32))])
    return saved(image, folder / "bad.gii")


def other_hdf5(folder):
    with h5py.File(folder / "bad.h5", "w") as file:
        file["kspace"] = SCAN
    return folder / "bad.h5"


def unwritten_minc2(folder):
    with h5py.File(minc2(SCAN, AFFINE, folder / "bad.mnc"), "r+") as file:
        del file["minc-2.0/image/0/image"]
        image = file.create_dataset("minc-2.0/image/0/image", (700,) * 3, "f4", chunks=True)
        image.attrs["dimorder"] = "zspace,yspace,xspace"
    return folder / "bad.mnc"


def minc2_with_a_wiped_heap(folder):
    content = bytearray(minc2(SCAN, AFFINE, folder / "bad.mnc", text=str).read_bytes())
    first_entry = content.index(b"GCOL") + 16
    content[first_entry : first_entry + 16] = bytes(16)
    return written(content, folder / "bad.mnc")


RGB = np.zeros(SCAN.shape, [(channel, "u1") for channel in "RGB"])
ANNEXED = "../.git/annex/objects/Xq/9f/MD5E-s1--0.nii.gz"

BAD_IMAGES = {
    "missing": (lambda folder: folder / "bad.nii.gz", "does not exist"),
    "misspelt": (misspelt, "Did you mean Bad.nii.gz"),
    "empty": (holding(b""), "is empty"),
    "empty gzip": (holding(packed(b"")), "is empty"),
    "zeros": (holding(bytes(9000)), "nothing but zeros"),
    "noise": (holding(np.random.default_rng(0).bytes(9000)), "is damaged, or is not in a format"),
    "cut gzip": (cut_short(voxels(SCAN)), "truncated"),
    "gzip without its trailer": (holding(packed(CLEAN)[:-5]), "truncated"),
    "cut nii": (holding(CLEAN[:-1], "bad.nii"), "truncated"),
    "cut, then packed": (holding(packed(CLEAN[:-1])), "truncated"),
    "cut header": (holding(CLEAN[:200], "bad.nii"), "truncated"),
    "cut img": (cut_short(pair), "truncated"),
    "cut mgz": (cut_short(lambda f: saved(nib.MGHImage(SCAN, AFFINE), f / "bad.mgz")), "truncated"),
    "cut minc1": (cut_short(lambda f: minc1(SCAN, AFFINE, f / "bad.mnc")), "truncated"),
    "cut minc2": (cut_short(lambda f: minc2(SCAN, AFFINE, f / "bad.mnc")), "truncated"),
    "unwritten minc2": (unwritten_minc2, "never written"),
    "minc2 on which HDF5 hangs": (minc2_with_a_wiped_heap, "damaged.*heap"),
    "one bit that only the CRC shows": (holding(flipped(packed(CLEAN, 0), 5000)), "corrupt"),
    "wrong CRC": (holding(flipped(packed(CLEAN), -6)), "corrupt"),
    "wrong outer CRC": (holding(flipped(packed(packed(CLEAN)), -6)), "corrupt"),
    "text-mode transfer": (
        holding(nifti_bytes(SCAN, kind=nib.Nifti2Image).replace(b"\r\n", b"\n"), "bad.nii"),
        "text mode",
    ),
    "web page": (holding(WEB_PAGE), "web page.*Download it again"),
    "packed web page": (holding(packed(WEB_PAGE)), "web page"),
    "S3 error": (holding(b'<?xml version="1.0"?><Error>AccessDenied</Error>'), "web page"),
    "sidecar": (holding(b'{\n "EchoTime": 0.003}', "bad.json"), "JSON"),
    "text": (holding(b"404: Not Found"), "text file"),
    "DICOM": (holding(DICOM, "bad.dcm"), "damaged DICOM file"),
    "DICOM called nii": (holding(DICOM, "bad.nii"), "damaged DICOM file"),
    "DICOM called img": (holding(DICOM, "bad.IMG"), "damaged DICOM file"),
    "DICOM without preamble": (holding(b"\x08\0\x05\0\x0a\0\0\0ISO_IR 100", "bad"), "DICOM"),
    "DICOM with a NIfTI preamble": (holding(CLEAN[:128] + DICOM[128:], "bad"), "damaged DICOM"),
    "DICOM folder": (folder_of("IM0001", DICOM), "only damaged DICOM"),
    "folder": (folder_of("scan.nii", CLEAN), "is a folder without DICOM"),
    "pipe": (pipe, "is a pipe"),
    "broken link": (link_to("gone.nii.gz"), "link to gone.nii.gz"),
    "link to itself": (link_to("bad.nii.gz"), "cannot be read"),
    "annex link": (link_to(ANNEXED), "datalad get"),
    "annex link as text": (holding(ANNEXED.encode()), "datalad get"),
    "annex pointer": (holding(b"/annex/objects/MD5E-s1--0.nii.gz\n"), "datalad get"),
    "LFS pointer": (holding(b"version https://git-lfs.github.com/spec/v1\noid"), "git lfs pull"),
    "AppleDouble": (holding(b"\0\x05\x16\x07\0\2\0\0Mac OS X", "._bad.nii"), "macOS"),
    "zip": (holding(zipped()), "zip archive.*Unpack"),
    "tar": (holding(tarred()), "tar archive.*Unpack"),
    "zstd": (holding(b"\x28\xb5\x2f\xfd\x04", "bad.nii.zst"), "zstd -d"),
    "NRRD": (holding(b"NRRD0004\ntype: short\n", "bad.nrrd"), "damaged.*NRRD"),
    "MetaImage": (holding(b"ObjectType = Image\nNDims = 3\n", "bad.mha"), "MetaImage.*Convert"),
    "PNG": (holding(b"\x89PNG\r\n\x1a\n" + bytes(99), "bad.png"), "picture"),
    "CIFTI": (cifti, "CIFTI"),
    "GIFTI": (gifti, "GIFTI"),
    "other HDF5": (other_hdf5, "not a MINC image"),
    "hdr alone": (half_a_pair("hdr", "img"), r"\.img file is missing"),
    "img alone": (half_a_pair("img", "hdr"), r"\.hdr file is missing"),
    "Analyze hdr alone": (half_a_pair("hdr", "img", nib.AnalyzeImage), r"\.img file is missing"),
    "all zero": (voxels(SCAN * 0), r"all one value \(0\)"),
    "all seven": (voxels(SCAN * 0 + 7), r"all one value \(7\)"),
    "all NaN": (voxels(SCAN * np.nan), "every voxel is NaN"),
    "mask": (voxels(np.uint8(SCAN > 0) * 255), "mask, not a scan.*--mask"),
    "mask on NaN": (voxels(np.where(SCAN > 0, 1, np.nan)), "mask, not a scan"),
    "series": (voxels(np.stack([SCAN] * 5, -1)), "time series.*--volume N, from 0 to 4"),
    "vectors": (voxels(np.stack([SCAN] * 3, -1)[:, :, :, None]), "--volume N, from 0 to 2"),
    "RGB": (voxels(RGB), "RGB"),
    "RGB vectors": (voxels(np.stack([SCAN] * 3, -1)[:, :, :, None], intent_code=2003), "RGB"),
    "complex": (voxels(SCAN.astype(np.complex64)), "complex.*magnitude"),
    "one bit a voxel": (voxels(SCAN, datatype=1), "data type 'binary'"),
    "unknown type": (voxels(SCAN, datatype=77), "data type 77"),
    "surface overlay": (voxels(SCAN.reshape(-1, 1, 1)), "too few voxels across"),
    "no axes": (voxels(SCAN, dim=[0]), "damaged"),
    "negative size": (voxels(SCAN, dim=[3, -21]), "damaged"),
    "NaN offset": (voxels(SCAN, vox_offset=np.nan), "damaged"),
    "claims more than it holds": (voxels(SCAN, dim=[3, 800, 800, 800]), "holds only 23,032"),
    "claims more than the limit": (voxels(SCAN, dim=[3, 30000, 30000, 30000]), "--max-voxels"),
    "floats out of step": (holding(CLEAN[:352] + (SCAN / 7).byteswap().tobytes("F")), "byte order"),
    "slices a metre thick": (voxels(SCAN, srow_z=[0, 0, 1000]), "metres long"),
    "no voxel size": (voxels(SCAN, sform_code=0, pixdim=[1, 3, 0, 2]), "no usable voxel size"),
}
