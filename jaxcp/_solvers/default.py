def affine_stages(form: AffineBox) -> tuple[Solver, ...]:
    n = form.q.shape[0]
    # Each restart factors a matrix, so large problems can afford only a few.
    lemke = Lemke(restarts=min(200, max(2, 2 * 10**9 // (n + 1) ** 3)))
    monotone = InteriorPoint(), ActiveSet()
    if n <= _LARGEST_TO_PIVOT:
        return PrincipalPivoting(), lemke, *monotone
    return BlockPivoting(), *monotone, lemke


def nonlinear_stages(form: NonlinearBox) -> tuple[Solver, ...]:
    return SemismoothNewton(), ProximalNewton()
