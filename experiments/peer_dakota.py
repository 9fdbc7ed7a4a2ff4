"""The cantilever by Dakota's global interval method around FORM. No bqfpf or JAX is imported."""

from collections.abc import Iterable

import numpy as np
from dakota import environment
from scipy.special import ndtr

from experiments.cantilever import MEAN_INTERVALS, MEANS, STDS, margins
from experiments.worker import Counted


def listed(values: Iterable[object]) -> str:
    return " ".join(map(repr, values))


def study_text(modes: int, seed: int) -> str:
    """Forward differences and the evaluation cache are Dakota's defaults.

    The search on g itself, `no_approx`, is that of the manual's example. Dakota's iterated
    approximations of g take more calls here.
    """
    lows, highs = zip(*MEAN_INTERVALS.values(), strict=True)
    # For each mode FORM gives a mean, a standard deviation and the index, which alone is passed up.
    mapping = np.kron(np.eye(modes), [0, 0, 1]).ravel().tolist()
    return f"""
        environment top_method_pointer 'bounds'

        method id_method 'bounds' model_pointer 'indices'
            global_interval_est ego seed {seed + 1}
        model id_model 'indices' nested sub_method_pointer 'form'
            variables_pointer 'means' responses_pointer 'betas'
            primary_variable_mapping {listed(MEAN_INTERVALS)}
            secondary_variable_mapping 'mean' 'mean'
            primary_response_mapping {listed(mapping)}
        variables id_variables 'means' continuous_interval_uncertain 2
            num_intervals 1 1 interval_probabilities 1 1
            lower_bounds {listed(lows)} upper_bounds {listed(highs)}
        responses id_responses 'betas' response_functions {modes} no_gradients no_hessians

        method id_method 'form' model_pointer 'beam'
            local_reliability mpp_search no_approx
            response_levels {listed([0] * modes)} num_response_levels {listed([1] * modes)}
            compute reliabilities distribution cumulative
        model id_model 'beam' single
            variables_pointer 'inputs' interface_pointer 'black_box' responses_pointer 'margins'
        variables id_variables 'inputs' normal_uncertain {len(MEANS)} descriptors {listed(MEANS)}
            means {listed(MEANS.values())} std_deviations {listed(STDS.values())}
        interface id_interface 'black_box' python analysis_drivers 'margins'
        responses id_responses 'margins' response_functions {modes} numerical_gradients no_hessians
    """


def cantilever_bounds(modes: list[str], seed: int) -> dict:
    """FORM's lower and upper failure probability of each mode.

    Call it once in a process: Dakota's evaluation cache outlives a study and answers the next.
    """
    g = Counted(lambda **values: margins(modes, values))

    def respond(request: dict) -> dict:
        return {"fns": g(**dict(zip(request["cv_labels"], request["cv"], strict=True)))}

    study = environment.study(callback=respond, input_string=study_text(len(modes), seed))
    study.execute()
    indices = [study.response_results().function_value(i) for i in range(2 * len(modes))]
    bounds = np.sort(ndtr(-np.reshape(indices, (len(modes), 2))))
    return {"bounds": bounds.tolist(), "calls": g.calls}
