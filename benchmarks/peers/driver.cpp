// Takes the place of CmdStan's main, to time a model without any input or output.
// Usage: driver DATA.json. It prints the dimension, then answers each line of standard input with one line:
//   gradient CALLS U...               CPU seconds, the log density, the gradient
//   sample SEED CHAIN WARMUP DRAWS    CPU seconds, the parameters of each draw
// An answer starts with "= ", or with "! " and a message. Other lines come from the model's `print`.
#include <stan/model/model_header.hpp>

#include <stan/io/empty_var_context.hpp>
#include <stan/io/json/json_data.hpp>
#include <stan/services/sample/hmc_nuts_diag_e_adapt.hpp>

#include <ctime>
#include <fstream>
#include <iostream>
#include <sstream>

using Model = stan::model::model_base;
Model& new_model(stan::io::var_context& data, unsigned int seed, std::ostream* messages);

namespace {

double cpu_seconds() {
  timespec now;
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

std::vector<double> gradient(Model& model, std::istream& request) {
  long calls;
  request >> calls;
  Eigen::VectorXd point(model.num_params_r()), slope;
  for (double& coordinate : point) request >> coordinate;
  double value = 0, start = cpu_seconds();
  for (long call = 0; call < calls; ++call) value = stan::model::log_prob_grad<true, true>(model, point, slope);
  std::vector<double> answer{cpu_seconds() - start, value};
  answer.insert(answer.end(), slope.begin(), slope.end());
  return answer;
}

struct ParameterWriter : stan::callbacks::writer {
  static constexpr size_t sampler_columns = 7;
  size_t width = 0;
  std::vector<double> kept;

  void operator()(const std::vector<double>& row) override {
    kept.insert(kept.end(), row.begin() + sampler_columns, row.begin() + sampler_columns + width);
  }
};

std::vector<double> sample(Model& model, std::istream& request) {
  int seed, chain, warmup, draws;
  request >> seed >> chain >> warmup >> draws;
  std::vector<std::string> names;
  model.constrained_param_names(names, false, false);
  ParameterWriter writer;
  writer.width = names.size();
  stan::io::empty_var_context inits;
  stan::callbacks::interrupt interrupt;
  stan::callbacks::logger logger;
  stan::callbacks::writer nowhere;
  double start = cpu_seconds();
  // The numbers are CmdStan's defaults.
  if (stan::services::sample::hmc_nuts_diag_e_adapt(model, inits, seed, chain, 2, warmup, draws, 1, false, 0, 1, 0,
                                                    10, 0.8, 0.05, 0.75, 10, 75, 50, 25, interrupt, logger,
                                                    nowhere, writer, nowhere))
    throw std::runtime_error("the sampler failed");
  writer.kept.insert(writer.kept.begin(), cpu_seconds() - start);
  return writer.kept;
}

}  // namespace

int main(int, char** arguments) {
  std::ifstream file(arguments[1]);
  stan::json::json_data data(file);
  Model& model = new_model(data, 0, nullptr);
  std::cout.precision(17);
  std::cout << "= " << model.num_params_r() << std::endl;
  for (std::string line, command; std::getline(std::cin, line);) {
    std::istringstream request(line);
    request >> command;
    try {
      auto answer = command == "sample" ? sample(model, request) : gradient(model, request);
      std::cout << "=";
      for (double number : answer) std::cout << ' ' << number;
      std::cout << std::endl;
    } catch (const std::exception& error) {
      std::cout << "! " << error.what() << std::endl;
    }
  }
}
