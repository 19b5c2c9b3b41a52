// The Tweedie model with a spatial and independent yearly SPDE fields, as a TMB user would write it.
// The parameters are on the same scales as crabspace's, so that both start from the same place.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_VECTOR(y);
  DATA_IVECTOR(year);
  DATA_SPARSE_MATRIX(to_hauls);
  DATA_SPARSE_MATRIX(to_cells);
  DATA_VECTOR(area);  // Empty while fitting, which keeps the grid off the tape.
  DATA_SPARSE_MATRIX(mass);
  DATA_SPARSE_MATRIX(stiffness);
  DATA_SPARSE_MATRIX(roughness);
  DATA_SCALAR(scale);

  PARAMETER_VECTOR(beta);
  PARAMETER(log_dispersion);
  PARAMETER(logit_power);
  PARAMETER(log_range);
  PARAMETER(log_spatial_sd);
  PARAMETER(log_yearly_sd);
  PARAMETER_VECTOR(spatial);
  PARAMETER_MATRIX(yearly);
  PARAMETER_VECTOR(epsilon);  // Empty except for the bias correction.

  Type kappa2 = Type(8) * exp(Type(-2) * log_range);
  Eigen::SparseMatrix<Type> Q = (kappa2 * mass + Type(2) * stiffness + roughness / kappa2) / Type(4 * M_PI);
  GMRF_t<Type> field(Q);
  Type nll = SCALE(field, exp(log_spatial_sd))(spatial);
  matrix<Type> both = yearly;
  for (int t = 0; t < beta.size(); t++) {
    nll += SCALE(field, exp(log_yearly_sd))(vector<Type>(yearly.col(t)));
    both.col(t) += spatial.matrix();
  }

  vector<Type> eta(y.size());
  for (int i = 0; i < y.size(); i++) eta(i) = beta(year(i));
  for (int v = 0; v < to_hauls.outerSize(); v++)
    for (typename Eigen::SparseMatrix<Type>::InnerIterator it(to_hauls, v); it; ++it)
      eta(it.row()) += it.value() * both(v, year(it.row()));

  Type power = Type(1) + invlogit(logit_power);
  Type dispersion = exp(log_dispersion) * pow(scale, Type(2) - power);
  for (int i = 0; i < y.size(); i++) nll -= dtweedie(y(i), exp(eta(i)), dispersion, power, true);

  if (area.size() > 0) {
    vector<Type> total(beta.size());
    for (int t = 0; t < beta.size(); t++) {
      vector<Type> at_cells = to_cells * vector<Type>(both.col(t));
      total(t) = (area * exp(beta(t) + at_cells)).sum();
    }
    vector<Type> log_total = log(total);
    ADREPORT(log_total);
    if (epsilon.size() > 0) {
      // The low-rank tag keeps the Hessian sparse although each total touches a whole field.
      for (int t = 0; t < beta.size(); t++) nll += epsilon(t) * newton::Tag(total(t));
    }
  }
  return nll;
}
