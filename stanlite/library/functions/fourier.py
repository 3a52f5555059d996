"""Discrete Fourier transforms."""

from stanlite.library.entries import Definition, Primitive
from stanlite.library.signatures import listed
from stanlite.syntax.types import MATRIX
from stanlite_runtime.linalg import fourier

_VECTOR, _MATRIX = listed("complex_vector -> same"), listed("complex_matrix -> same")

ENTRIES = (
    Primitive(
        "fourier_parts",
        {"re": MATRIX, "im": MATRIX},
        MATRIX,
        ("rows(re)", "2 * cols(re)"),
        fourier.fourier_forward,
        fourier.fourier_reverse,
        "(26 + 16 * rows(re)) * cols(re)",
        private=True,
        tangents={
            "re": "fourier_parts(change, rep_matrix(0, rows(re), cols(re)))",
            "im": "fourier_parts(rep_matrix(0, rows(re), cols(re)), change)",
        },
    ),
    Definition(
        "fourier_rows",
        ("z",),
        _MATRIX,
        """
        matrix[rows(z), 2 * cols(z)] parts = fourier_parts(get_real(z), get_imag(z));
        return to_complex(parts[ : , : cols(z)], parts[ : , (cols(z) + 1) : ]);
        """,
        private=True,
    ),
    Definition("fft", ("z",), _VECTOR, "return fourier_rows(to_matrix(z'))[1]';"),
    Definition("fft2", ("z",), _MATRIX, "return fourier_rows(fourier_rows(z)')';"),
    *(
        Definition(
            f"inv_{name}",
            ("z",),
            signatures,
            f"""
            {declared} w = {name}(conj(z));
            return to_complex(get_real(w) / num_elements(z), -get_imag(w) / num_elements(z));
            """,
        )
        for name, signatures, declared in (
            ("fft", _VECTOR, "complex_vector[size(z)]"),
            ("fft2", _MATRIX, "complex_matrix[rows(z), cols(z)]"),
        )
    ),
)
