"""A result as one HTML page, and as tables and figures, with small counts masked. Start at page.py.

To add to it, write a function from a `ResultView` to a `Section` (exhibits.py), or to None where the result has nothing
to say, and list it in `SECTIONS` (sections.py). It needs no template: each `Table` and `Figure` among its parts
is drawn in the page, is in `model.tables` or `model.figures` under its name, and is saved as a file.

    def averages(view):
        rows = [Estimate(view.arm_name(arm), value, count=str(view.arms()[arm])) for arm, value in ...]
        figure = Figure("arm_means", "Mean outcome on each arm", Forest(rows), subtitle=view.outcome.scale)
        return Section("averages", "Average effects", ["A paragraph.", figure], unshown=[Table("arm_means", ...)])

The plots, such as `Forest` and `Curves`, are in drawing/. Text is escaped for you, but nothing is masked for you: pass
counts through `view.mask`, and give None for an estimate that rests on too few patients. Tell of a new analysis in
methods.py too.
"""
