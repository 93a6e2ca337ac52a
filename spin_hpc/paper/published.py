"""The figures that Hedayat, Balzano and Duraisamy publish, as they print them."""

MEASURES = ("capture", "plane_angle", "slot_angle", "alignment", "correction_error")
SPIRAL_UPDATES = {
    "baseline": ("0.260", "15.06", "21.74", "0.249", "1.02e-2"),
    "spin": ("0.802", "53.29", "53.53", "0.797", "8.84e-4"),
    "interpolation": ("0.162", "9.30", "5.43", "0.132", "0"),
    "greedy": ("1.000", "90.00", "90.00", "1.000", "1.491"),
    "optimal_slot": ("0.269", "15.63", "15.63", "0.269", "0"),
}
SPIRAL = {
    "sigma_initial": ("2.91533718", "0.25061752"),
    "sigma_preconditioned": ("2.47602980", "0.03093119"),
    "rho": ("0.41701624",),
}
SPIRAL_COMPETITION = {
    "baseline": {"weakest_eigenvalue": "1.44819350", "eta": "0.12"},
    "spin": {"weakest_eigenvalue": "0.04743386", "eta": "3.67"},
}
MEAN_ERRORS = {
    "burgers": {"static": "0.373", "baseline": "0.0548", "spin": "0.0195"},
    "fisher_kpp": {"static": "0.208", "baseline": "0.120", "spin": "0.00781"},
}
BEST_FACTORS = {  # the baseline's γ_out; SPIN's γ_in and γ_out
    "burgers": ("0.01", "1", "0.25"),
    "fisher_kpp": ("0.1", "0.9", "0.25"),
}
