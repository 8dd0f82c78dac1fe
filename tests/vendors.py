"""Writers for instruments' files, which the tests of several modules need."""

import contextlib
import struct
from pathlib import Path
from types import SimpleNamespace

import nd2
import numpy as np
import tifffile
import zarr
from pylibCZIrw import czi


def write_czi(name, pixels):
    """`(scene, T, C, Z, Y, X)`."""
    with czi.create_czi(name) as file:
        for s, t, c, z in np.ndindex(pixels.shape[:4]):
            place = {"T": t, "C": c, "Z": z}
            file.write(pixels[s, t, c, z], location=(100 * s, 7), plane=place, scene=s)
        file.write_metadata(
            channel_names={0: "DAPI", 1: "µ<b>"}, scale_x=1e-7, scale_y=1e-7, scale_z=3e-7
        )


def write_lif(name, pixels, order="CZYX", settings=""):
    """`(C, Z, Y, X)` of 8 bits, from a confocal with two detectors, stored in `order`."""
    stored = np.ascontiguousarray(pixels.transpose(list(map("CZYX".index, order))))
    strides = dict(zip(order, stored.strides, strict=True))
    count, depth, height, width = pixels.shape
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" LUTName="{lut}" '
        f'BytesInc="{c * strides["C"]}" BitInc="0" Min="0" Max="255" Unit="" '
        'NameOfMeasuredQuantity="" IsLUTInverted="0"/>'
        for c, lut in zip(range(count), ["Green", "Red"], strict=True)
    )
    axes = zip(
        (1, 2, 3), (width, height, depth), (5e-8, 5e-8, 2e-7), map(strides.get, "XYZ"), strict=True
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{i}" NumberOfElements="{n}" Origin="0" '
        f'Length="{(n - 1) * step}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for i, n, step, stride in axes
    )
    detectors = "".join(
        f'<Detector Channel="{c}" IsActive="1"/>'
        f'<MultiBand Channel="{c}" LeftWorld="{low}" RightWorld="{low + 40}" DyeName=""/>'
        for c, low in ((1, 500), (2, 600))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        '<Element Name="cell" UniqueID="1"><Data><Image><ImageDescription>'
        f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        '<Attachment><ATLConfocalSettingDefinition NumericalAperture="1.3" RefractionIndex="1.46" '
        f'{settings} PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="520">{detectors}'
        "</ATLConfocalSettingDefinition></Attachment></Image></Data>"
        f'<Memory Size="{pixels.size}" MemoryBlockID="M1"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    ).encode("utf-16-le")
    head = struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml
    block = struct.pack("<IIBQBI", 0x70, 18, 0x2A, pixels.size, 0x2A, 2) + "M1".encode("utf-16-le")
    Path(name).write_bytes(head + block + stored.tobytes())


def write_zarr(name, version, pixels):
    group = zarr.create_group(name, zarr_format={"0.4": 2, "0.5": 3}[version])
    layout = {"shards": (1, 16, 16), "dimension_names": "cyx"} if version == "0.5" else {}
    for level in range(2):
        group.create_array(
            str(level), data=pixels[:, :: 2**level, :: 2**level], chunks=(1, 8, 8), **layout
        )
    group.create_group("labels").create_array("cells", data=pixels > 99)
    scales = {
        "axes": [{"name": "c", "type": "channel"}]
        + [{"name": n, "type": "space", "unit": "nanometer"} for n in "yx"],
        "datasets": [
            {"path": str(k), "coordinateTransformations": [{"type": "scale", "scale": [1, n, n]}]}
            for k, n in enumerate((100, 200))
        ],
    }
    facts = {"multiscales": [scales], "version": version}
    group.attrs.update(facts if version == "0.4" else {"ome": facts})


def write_dng(name, light, is_mono=False):
    """A mosaic from a sensor whose red is half as sensitive, held on its side."""
    mosaic = np.uint16(4000 * light * np.tile([[0.5, 1], [1, 1]], np.array(light.shape) // 2))
    tags = [
        (271, "s", 0, "Maker"),
        (274, "H", 1, 6),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50717, "H", 1, 4095),
        (50728, "2I", 3, (1, 2, 1, 1, 1, 1)),
    ]
    if is_mono:
        mosaic, tags = np.uint16(4000 * light), [tags[0], *tags[4:6]]
    tifffile.imwrite(
        name, mosaic, photometric="minisblack" if is_mono else "cfa", extratags=tags, metadata=None
    )
    if is_mono:  # tifffile will not write linear raw data of one sample.
        with tifffile.TiffFile(name, mode="r+b") as file:
            file.pages.first.tags[262].overwrite(34892)


def pose_as_nd2(monkeypatch, pixels, axes, mode="camera"):
    """Nothing can write ND2, so its reader is stood in for, with the file a.nd2."""
    lens = {
        "objectiveNumericalAperture": 0.75,
        "objectiveMagnification": 20,
        "zoomMagnification": 1,
    }
    lens |= {"immersionRefractiveIndex": 1, "pinholeDiameterUm": None, "modalityFlags": [mode]}
    channels = [
        SimpleNamespace(
            channel=SimpleNamespace(name=name, emissionLambdaNm=nm, excitationLambdaNm=None),
            microscope=SimpleNamespace(**lens),
            volume=SimpleNamespace(axesCalibrated=(True, True, True)),
        )
        for name, nm in (("GFP", 510), ("DIA", None))
    ]
    file = SimpleNamespace(
        sizes=dict(zip(axes, pixels.shape, strict=True)),
        dtype=pixels.dtype,
        read_frame=pixels.reshape(-1, *pixels.shape[-3:]).__getitem__,
        voxel_size=lambda: (0.3, 0.3, 2.0),
        metadata=SimpleNamespace(channels=channels),
    )
    monkeypatch.setattr(nd2, "ND2File", lambda *_, **__: contextlib.nullcontext(file))
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(40))
